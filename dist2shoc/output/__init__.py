"""What a run writes and says, and when."""
