"""Run-time checks, which stop a run that blows up and warn of a doubtful result."""
