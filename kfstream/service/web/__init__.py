"""HTTP: probes, metrics, the JSON API and the live page. Nothing here changes the daemon."""

from kfstream.service.web.server import serve_http

__all__ = ["serve_http"]
