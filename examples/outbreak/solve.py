"""An epidemic in a closed school, by Euler's method. It reads input.json, and writes result.json."""

import json
from pathlib import Path

BOYS, DAYS = 763, 14

given = json.loads(Path("input.json").read_text())
steps_a_day = given["steps_a_day"]
susceptible, infectious, in_bed = BOYS - given["first_cases"], given["first_cases"], 0.0
curve = [(0.0, in_bed)]
for step in range(1, DAYS * steps_a_day + 1):
    infected = given["contacts"] * susceptible * infectious / BOYS / steps_a_day
    confined = infectious / given["days_infectious"] / steps_a_day
    recovered = in_bed / given["days_in_bed"] / steps_a_day
    susceptible -= infected
    infectious += infected - confined
    in_bed += confined - recovered
    if step % max(steps_a_day // 10, 1) == 0:
        curve.append((step / steps_a_day, in_bed))
Path("result.json").write_text(json.dumps({"in_bed": curve}))
