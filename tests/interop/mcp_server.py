"""The same server as mcp_server.js, from the Python SDK. Usage: python mcp_server.py PORT [json|sse]"""

import sys

import anyio
from mcp.server import MCPServer

server = MCPServer("adder")


def ran(name, result):
    print(f"ran {name}", flush=True)
    return result


@server.tool()
def add(a: int, b: int) -> int:
    return ran("add", a + b)


@server.tool()
async def wait(seconds: float) -> str:
    await anyio.sleep(ran("wait", seconds))
    return "waited"


@server.tool()
def wipe() -> str:
    return ran("wipe", "wiped")


if "sse" in sys.argv:
    server.run("sse", port=int(sys.argv[1]))
else:
    server.run(
        "streamable-http", port=int(sys.argv[1]), stateless_http=True, json_response="json" in sys.argv
    )
