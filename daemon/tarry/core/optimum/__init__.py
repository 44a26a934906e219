"""The best schedule in hindsight: the incremental dynamic program, and the schedule itself."""
