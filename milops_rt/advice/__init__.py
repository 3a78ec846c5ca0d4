"""Answers for operators: why the plan is as it is, and what if. Nothing here commands a pump."""
