version: 1
description: Two cars lose their GPS and share the cameras, each in a session of its own

path: roundabout
speed: 0.5
duration: 30

cars:
  vehicle1: {target: true, start: 3.2}   # half a lap ahead; it goes on selling its own camera

timeline:
  - {at: 0, phase: healthy}
  - {at: 4, phase: degraded, position: {noise: 0.11}}
  - {at: 10, phase: assisted, device: target, service: request}
  - {at: 10, device: vehicle1, service: {level: 1}}
