"""Chooses the driver and the version of MQTT."""

from kfstream.service.mqtt.broker import Broker
from kfstream.service.mqtt.link import Link, Session, VersionRefusedError


async def open_link(broker: Broker, session: Session) -> Link:
    """Connect by MQTT 5 where the broker speaks it, or else by 3.1.1. Raises `BrokerError`."""
    if broker.protocol != "3.1.1":
        try:
            return await _open(broker, session, mqtt5=True)
        except VersionRefusedError:
            if broker.protocol == "5" or broker.driver == "batch":
                raise
    return await _open(broker, session, mqtt5=False)


async def _open(broker: Broker, session: Session, *, mqtt5: bool) -> Link:
    # Imported here, so that a start pays only for the driver that it uses.
    link: Link
    if mqtt5 and broker.driver != "aiomqtt" and not broker.uses_websockets:
        from kfstream.service.mqtt.batch_link import BatchLink

        link = BatchLink(broker, session)
    else:
        from kfstream.service.mqtt.aiomqtt_link import AiomqttLink

        link = AiomqttLink(broker, session, mqtt5=mqtt5)
    try:
        await link.open()
    except BaseException:
        await link.close()
        raise
    return link
