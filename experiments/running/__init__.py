"""From a plan to a recording, in real time or in lockstep. `carry_out` is the way in."""
