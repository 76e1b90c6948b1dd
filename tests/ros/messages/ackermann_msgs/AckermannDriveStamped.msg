# The fields that ROS gives this type, in its order.
std_msgs/Header header
AckermannDrive drive
