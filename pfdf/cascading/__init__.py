"""Line heating, trips and redispatch."""
