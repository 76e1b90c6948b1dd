# Nothing here goes by the clock. The GPS is degraded wherever the tunnel is, and the car, which is not told
# where that is, asks for the service while its own certified bound says that it needs it.
version: 1
description: The GPS degrades in a tunnel, and the car asks for the service only while it needs it

path: roundabout
speed: 0.5
duration: 28
level: 2

cars:
  vehicle1:
    path: {shape: circle, centre: [-0.45, 0.0], radius: 0.45}
    speed: 0.3
    optional: true

timeline:
  - {when: {inside: &tunnel {x: [1.9, 3.2], y: [-1.5, 1.5]}}, phase: tunnel, position: {noise: 0.11}}
  - {when: {outside: *tunnel}, phase: open road, position: restore}
  - {when: {bound_above: 0.08}, service: request}
  - {when: {bound_below: 0.05}, service: end}
