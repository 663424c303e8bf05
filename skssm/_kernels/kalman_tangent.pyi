from .kalman import Kalman as Kalman
