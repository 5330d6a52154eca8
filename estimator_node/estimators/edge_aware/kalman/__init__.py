"""The Kalman filter's algebra, which knows no converter."""
