"""The [http] section of a node's configuration."""

from ipaddress import ip_address

from pydantic import Field

from mcastlib.settings import AddressValue, Port, Section


class HttpSettings(Section):
    enabled: bool = True
    """Serve the status page, the metrics and the health check."""
    address: AddressValue = Field(default=ip_address("127.0.0.1"))
    """There is no password, and all who can connect see our peers and groups."""
    port: Port = 9244
    """If it is taken, frmd fails to start, or with no `[http]` keys at all, goes on without."""
