"""Time steppers, and the controllers that choose their step."""
