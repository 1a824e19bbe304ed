from subsim_ray.external.child.process import Stream


def test_a_message_is_whole_wherever_the_stream_is_cut():
    text = b"start\n *WARNING unknown\n card:\n *BOUNDRY\n\nrest\n"
    for cut in range(1, len(text)):
        stream = Stream(["WARNING"])
        for piece in (text[:cut], text[cut:], b""):
            stream.feed(piece)
        assert stream.found == {"WARNING": "*WARNING unknown\n  card:\n  *BOUNDRY"}
