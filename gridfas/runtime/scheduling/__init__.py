"""Decide which task goes to which worker, and when. This is pure logic, and the caller supplies the time."""
