"""Time-stepping schemes. Each turns a system into the list of stages that make one step."""
