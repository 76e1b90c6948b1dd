"""From a depth camera's frames to the cars in them. Importing this loads neither OpenCV nor the SDK."""
