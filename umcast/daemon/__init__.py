"""The agent and the rendezvous behind sockets, none of which needs any privilege.

sockets     opening them, and reading them
joining     runs an agent
meeting     runs a rendezvous
status      what `exacast um status` is told, and how it finds those that run on this host
"""
