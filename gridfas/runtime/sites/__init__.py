"""Carry out runs whose store is across a link: decide who owns which tiles, and which pieces cross, and when.

Tiles read and write only their site's near store. A piece whose reader is at another site is copied up to the
run's store and down again by tasks of their own, so no core waits for the link.

In this folder a site is the workers that share one near store, and is named by that store's identity.
"""
