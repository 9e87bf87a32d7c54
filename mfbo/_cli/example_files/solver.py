"""A cantilever of 1 m with 500 N at its tip, as a row of uniform segments: solver.py SEGMENTS ROOT TIP MATERIAL."""

import sys

LENGTH, WIDTH, LOAD = 1000.0, 20.0, 500.0  # mm, mm, N
MATERIALS = {"steel": (210e3, 7.85e-6), "aluminium": (70e3, 2.7e-6)}  # stiffness in N/mm^2, density in kg/mm^3

segments, root, tip = int(sys.argv[1]), float(sys.argv[2]), float(sys.argv[3])
stiffness, density = MATERIALS[sys.argv[4]]
mass = sag = 0.0
for segment in range(segments):
    near, far = LENGTH * segment / segments, LENGTH * (segment + 1) / segments  # from the tip
    height = tip + (root - tip) * (segment + 0.5) / segments
    mass += density * WIDTH * height * (far - near)
    sag += LOAD * (far**3 - near**3) / (3 * stiffness * WIDTH * height**3 / 12)

print(f"mass = {mass}")
print(f"sag = {sag}")
