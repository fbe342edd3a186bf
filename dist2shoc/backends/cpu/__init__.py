"""The cpu back end: the kernel source that it shares with cuda, in vectorised C loops."""
