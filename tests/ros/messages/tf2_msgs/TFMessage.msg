# The field that ROS gives this type.
geometry_msgs/TransformStamped[] transforms
