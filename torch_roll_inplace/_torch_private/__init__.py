"""Every private or deprecated name of torch that the package uses.

`dispatch.py` has those that any eager roll needs. Each other module serves one route, and looks its
names up only when that route is first used. A future torch that drops one then breaks just that
route. CI runs the tests on every supported release.
"""
