# The fields that ROS gives this type, in its order.
float32 steering_angle
float32 steering_angle_velocity
float32 speed
float32 acceleration
float32 jerk
