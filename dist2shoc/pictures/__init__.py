"""Pictures of states, runs and studies. Only this package imports matplotlib, and only when it draws."""
