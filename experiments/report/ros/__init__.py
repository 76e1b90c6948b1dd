"""A run as a ROS 2 bag of standard types, for the viewers and tools that ROS labs have."""
