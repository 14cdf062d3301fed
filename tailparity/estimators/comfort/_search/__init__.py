"""The search for the maximum of COMFORT's likelihood. Its design is this project's own.

`objective` defines the function and its coordinates. `stages` chooses the starting values, and from
each of them `ascent` alternates two moves: quasi-Newton steps, preconditioned by `information`, and
leaps of single assets to the best peak of their `profile` likelihood.
"""
