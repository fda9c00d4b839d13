"""Random numbers for toys, each a function of its stream, toy and element alone.

Users extend stored toys with later releases, so the values drawn must never change.
"""
