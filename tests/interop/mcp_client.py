"""Python's clients, given only a URL. Prints the URL to open, then what it saw. Usage: python mcp_client.py KIND URL PORT"""

import asyncio
import json
import os
import sys
import webbrowser
from urllib.parse import parse_qsl, urlsplit

import fastmcp
import httpx2
import mcp
from fastmcp.client.auth import OAuth
from mcp.client.auth import OAuthClientProvider
from mcp.client.streamable_http import streamable_http_client
from mcp.shared.auth import AuthorizationCodeResult, OAuthClientMetadata

KIND, URL, PORT = sys.argv[1:]
webbrowser.open = lambda page, *_: print(page, flush=True)


class TokenStore:
    tokens = client = None

    async def get_tokens(self):
        return self.tokens

    async def set_tokens(self, tokens):
        self.tokens = tokens

    async def get_client_info(self):
        return self.client

    async def set_client_info(self, client):
        self.client = client


async def sdk():
    callback = asyncio.get_running_loop().create_future()

    async def on_callback(reader, writer):
        if b"code=" in (line := await reader.readline()):
            callback.set_result(dict(parse_qsl(urlsplit(line.decode().split()[1]).query)))
        writer.write(b"HTTP/1.0 200 OK\r\nContent-Length: 0\r\n\r\n")

    async def show(page):
        webbrowser.open(page)

    async def wait():
        return AuthorizationCodeResult(**await callback)

    await asyncio.start_server(on_callback, "127.0.0.1", PORT)
    metadata = OAuthClientMetadata(redirect_uris=[f"http://127.0.0.1:{PORT}/callback"])
    auth = OAuthClientProvider(URL, metadata, TokenStore(), show, wait)
    return mcp.Client(streamable_http_client(URL, http_client=httpx2.AsyncClient(auth=auth, timeout=60)))


async def fast():
    return fastmcp.Client(URL, auth=OAuth(callback_host="127.0.0.1"))


async def remote():
    """A client that knows only stdio, behind mcp-remote."""
    program = f"{os.path.dirname(__file__)}/node_modules/.bin/mcp-remote"
    env = {"HOME": os.getcwd(), "PATH": os.environ["PATH"], "BROWSER": "true"}
    return mcp.Client(
        mcp.StdioServerParameters(command=program, args=[URL, "--host", "127.0.0.1"], env=env), mode="legacy"
    )


async def main():
    async with await {"sdk": sdk, "fastmcp": fast, "mcp-remote": remote}[KIND]() as client:
        listed = await client.list_tools()
        results = [
            await client.call_tool("wait", {"seconds": 6}),
            await client.call_tool("add", {"a": 2, "b": 3}),
        ]
        tools = [tool.name for tool in getattr(listed, "tools", listed)]
        print(
            json.dumps({"tools": tools, "results": [result.content[0].text for result in results]}),
            flush=True,
        )


asyncio.run(main())
