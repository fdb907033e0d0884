"""Simulated scenes and measurements, on which all that ships is fitted. They need OpenCV."""

try:
    import cv2  # noqa: F401
except ImportError as error:
    raise ImportError(
        "the simulators need OpenCV: in torchpatch's source folder, run pip install '.[recipes]'"
    ) from error
