"""How far a result is from converged, in time and in space."""
