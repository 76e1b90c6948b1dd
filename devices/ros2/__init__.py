"""`driver: ros2`. Only `bridge.py` imports rclpy, in a process of its own on the lab's ROS Python."""
