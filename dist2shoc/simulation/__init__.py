"""The time loop, its schedules and stopping, and ground-state relaxation."""
