"""When a method for constraints has found a solution, and when it starts again."""
