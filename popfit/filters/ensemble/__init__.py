"""The ensemble Kalman filter: particles that are moved towards each observation, and never weighed."""
