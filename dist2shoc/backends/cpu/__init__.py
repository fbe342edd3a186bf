"""The cpu back end: the shared point arithmetic in vectorised C loops."""
