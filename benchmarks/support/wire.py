"""MQTT 5 on a plain socket, so that the load and the echo take as little as they can from the cores."""

import socket

import mqtt5

READ_BYTES = 2**20


def connect(port, topic=None, qos=0):
    """Return a socket that is logged in to the broker on loopback, and subscribed if a topic is given."""
    link = socket.create_connection(("127.0.0.1", port))
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    requests = [mqtt5.ConnectPacket("", clean_start=True, receive_max=65534)]
    if topic is not None:
        requests.append(mqtt5.SubscribePacket(1, [mqtt5.TopicFilter(topic, max_qos=mqtt5.QoS(qos))]))
    for request in requests:
        link.sendall(request.write())
        link.recv(1024)
    return link


def publish(topic, payload, qos, number):
    if not qos:
        return mqtt5.PublishPacket(topic, payload).write()
    return mqtt5.PublishPacket(topic, payload, qos=mqtt5.QoS.AT_LEAST_ONCE, packet_id=number % 65535 + 1).write()


def split(data):
    """Return the whole messages among these bytes, and the beginning of the next packet."""
    messages, view, start = [], memoryview(data), 0
    try:
        while start < len(data):
            packet, size = mqtt5.read(view[start:])
            start += size
            if type(packet) is mqtt5.PublishPacket:
                messages.append(packet)
    except IndexError:
        pass
    return messages, data[start:]
