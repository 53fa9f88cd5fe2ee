"""What passes between a method and the loop: problems, points, steps and statuses."""
