"""Runs whose store is across a link: who owns which tiles, and which pieces cross, and when.

Tiles read and write only their site's near store. A piece whose reader is at another site is copied up to the
run's store and down again by tasks of their own, so no core waits for the link.
"""
