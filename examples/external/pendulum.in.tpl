length = {length}
damping = {damping}
angle = {angle}
