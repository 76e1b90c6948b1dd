# The simulation of arXiv:2605.16801, §5.1, with its Table 1. The path, the speed and the levels are ours.
version: 1
description: A full-size car and ten idealized roadside sensors (the paper's §5.1)

path: {shape: oval, radius: 30, length: 40}
speed: 10
duration: 20
settle: 0.5
margin: 15

levels:
  1: [0.5, 0.5, 0.15, 0.6]
  2: [0.3, 0.3, 0.12, 0.3]
  3: [0.15, 0.15, 0.10, 0.15]

noise:
  process: [0.0031, 0.0031, 0.0001, 0.0125]
  initial: 0.05
  position: 1.7320508075688772   # a variance of 3
  heading_variance: 0.5
  speed_variance: 2

simulation:
  arena: {x: [-100, 100], y: [-100, 100]}
  wheelbase: 3
  max_speed: 30
  sensors:   # what each measures, with its variance
    rsu1: {cost: 1.01, measures: {speed: 0.005}}
    rsu2: {cost: 1.10, measures: {speed: 0.0051}}
    rsu3: {cost: 5.01, measures: {x: 0.01, y: 0.01, heading: 0.01}}
    rsu4: {cost: 5.10, measures: {x: 0.01, y: 0.01, heading: 0.01}}
    rsu5: {cost: 2.01, measures: {x: 0.01, y: 0.01}}
    rsu6: {cost: 2.10, measures: {x: 0.01, y: 0.01}}
    rsu7: {cost: 1.20, measures: {speed: 0.005}}
    rsu8: {cost: 3.10, measures: {x: 0.01, y: 0.011}}
    rsu9: {cost: 4.01, measures: {x: 0.01, y: 0.01}}
    rsu10: {cost: 4.10, measures: {x: 0.011, y: 0.01}}

timeline:
  - {at: 0, phase: level 1, service: {level: 1}}
  - {at: 6.5, phase: level 3, service: {level: 3}}
  - {at: 14.5, phase: level 2, service: {level: 2}}
