"""What stands between any planner and the plant. Every setpoint is made here.

`verification` simulates a schedule before it is believed. `guard` then issues its setpoints, under
the interlocks in `tanks` and `pumps`, which read measurements and need no plan, model or solver.
"""
