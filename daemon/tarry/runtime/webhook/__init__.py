"""The webhook takes requests over HTTP and hands them to the broker.

`listener` manages the connections, `endpoint` authenticates and reads each request, and `relay`
publishes it. The package loads aiohttp, so it is imported only if the config has a webhook.
"""
