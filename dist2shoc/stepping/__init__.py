"""RK4 over compact stages: exchange, kernel, exchange, kernel."""
