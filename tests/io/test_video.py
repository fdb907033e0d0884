"""Video files in and out, held to what PyAV itself reads."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from tests import videos
from tests.videos import av
from torchpatch import io
from torchpatch.cli.arguments import OPTIONS
from torchpatch.io import video
from torchpatch.io.video import encoders, planes, planning, writing


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rewritten(source, name, codec=None, crf=None, change=lambda part: part):
    """Write a video again, and return what the plan says is lost."""

    def frames():
        for frame in opened:
            parts = planes.parts_of(frame.picture, opened.interlaced).values()
            planes.put_parts(frame.picture, [change(part) for part in parts], opened.interlaced)
            yield frame

    with video.Video(Path(source)) as opened:
        output, lost = planning.plan(opened, Path(name), codec, crf)
        writing.write(opened, frames(), output, Path(name))
    return lost


@pytest.mark.parametrize(
    "kind",
    [
        "yuv420p",
        "yuv422p10le",
        "yuv444p12le",
        "yuva420p",
        "gray",
        "gray16le",
        "gbrp10le",
        "yuv411p",
    ],
)
def test_each_plane_but_alpha_is_replaced_exactly(kind):
    frames = videos.scene(kind, 3, size=(31, 47))
    assert rewritten(videos.save("a.mkv", frames), "b.mkv", change=lambda part: part // 2) == []
    result = videos.decoded("b.mkv")
    assert result[0].format.name == kind
    for index, (new, old) in enumerate(zip(*map(videos.planes, (result, frames)), strict=True)):
        np.testing.assert_array_equal(new, old if index == 3 else old // 2)


def test_values_stay_within_their_bits():
    source = videos.save("a.mkv", videos.scene("gray10le", 1))
    rewritten(source, "b.mkv", change=lambda part: part + 1023)
    assert (videos.planes(videos.decoded("b.mkv"))[0] == 1023).all()


def test_packed_rgb_comes_as_red_green_blue_and_keeps_its_alpha():
    pixels = np.random.default_rng(0).integers(0, 256, (16, 24, 4), np.uint8)
    videos.save("a.mov", [av.VideoFrame.from_ndarray(pixels, "rgba")], "png")
    seen = []
    rewritten("a.mov", "b.mkv", change=lambda part: seen.append(part) or 255 - part)
    np.testing.assert_array_equal(seen[0], pixels[..., :3].transpose(2, 0, 1))
    expected = np.dstack([255 - pixels[..., :3], pixels[..., 3]])
    np.testing.assert_array_equal(videos.decoded("b.mkv")[0].to_ndarray(format="rgba"), expected)


def test_the_full_range_of_jpeg_is_not_squeezed():
    before = videos.decoded(videos.save("a.mov", videos.scene("yuvj420p", 2), "mjpeg"))
    assert rewritten("a.mov", "b.mkv", "ffv1") == []
    after = videos.decoded("b.mkv")
    assert after[0].color_range == 2
    np.testing.assert_array_equal(videos.planes(after)[0], videos.planes(before)[0])


def test_webm_keeps_its_alpha():
    frames = videos.scene("yuva420p", 2)
    videos.save("a.webm", frames, "libvpx-vp9", {"lossless": "1"})
    rewritten("a.webm", "b.mkv", "ffv1")
    np.testing.assert_array_equal(
        videos.planes(videos.decoded("b.mkv"))[3], videos.planes(frames)[3]
    )


@pytest.mark.parametrize(
    ("codec", "name"),
    [
        ("h264", "b.mp4"),
        ("hevc", "b.mov"),
        ("vp9", "b.webm"),
        ("av1", "b.mkv"),
        ("prores", "b.mov"),
    ],
)
@pytest.mark.parametrize("count", [1, 4])
def test_each_lossy_codec_is_near_40_db_by_default(codec, name, count):
    frames = videos.scene("yuv422p10le" if codec == "prores" else "yuv420p", count, size=(64, 64))
    rewritten(videos.save("a.mkv", frames), name, codec)
    with av.open(name) as file:
        assert file.streams.video[0].codec_context.codec.canonical_name == codec
    error = videos.planes(videos.decoded(name))[0] - videos.planes(frames)[0]
    assert error.std() < 2 ** frames[0].format.components[0].bits / 80


def test_the_command_offers_each_codec():
    assert OPTIONS["--codec"]["choices"] == list(encoders.CODECS)


@pytest.mark.parametrize("suffix", ["mp4", "mkv"])
def test_tags_times_and_other_streams_are_kept(suffix):
    colours = {"color_range": 2, "color_primaries": 9, "color_trc": 18, "colorspace": 9}
    source = videos.save(
        f"a.{suffix}",
        videos.scene("yuv420p10le"),
        "libx264",
        times=[0, 40, 50, 130, 170, 233],
        dress=lambda _, stream: stream.set_display_rotation(90),
        extras=True,
        sample_aspect_ratio=Fraction(4, 3),
        **colours,
    )
    result = f"b.{suffix}"
    assert rewritten(source, result) == []
    before, after = videos.decoded(source), videos.decoded(result)
    assert [frame.time for frame in after] == [frame.time for frame in before]
    assert (after[0].format.name, after[0].rotation) == ("yuv420p10le", 90)
    assert {name: getattr(after[0], name) for name in colours} == colours
    assert videos.packets_of(result, "audio") == videos.packets_of(source, "audio") != []
    with av.open(result) as file:
        assert file.streams.video[0].sample_aspect_ratio == Fraction(4, 3)
        assert file.streams.audio[0].language == "fra"
        assert [chapter["metadata"]["title"] for chapter in file.chapters()] == ["One", "Two"]
        tags = {key.lower(): value for key, value in file.metadata.items()}
        assert (tags["title"], tags["project"]) == ("A title", "Ünïcode")
        if suffix == "mkv":
            assert file.streams.attachments[0].data == b"Some notes"
    if suffix == "mkv":
        assert videos.packets_of(result, "subtitle") == videos.packets_of(source, "subtitle") != []


def test_sound_that_begins_before_zero_delays_nothing_in_matroska():
    source = videos.save("a.mp4", videos.scene(), "libx264", extras=True)
    assert videos.packets_of(source, "audio")[0][0] < 0
    rewritten(source, "b.mkv")
    assert videos.packets_of("b.mkv", "audio") == videos.packets_of(source, "audio")
    assert [frame.pts for frame in videos.decoded("b.mkv")] == [0, 40, 80, 120, 160, 200]


def test_a_late_start_is_not_rounded():
    times = [2002, 3003, 4004]
    videos.save(
        "a.mp4", videos.scene(count=3), "libx264", times=times, time_base=Fraction(1, 30000)
    )
    rewritten("a.mp4", "b.mp4")
    assert [frame.pts for frame in videos.decoded("b.mp4")] == times


def test_hdr10_is_kept_or_named():
    display = "G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,1)"
    options = {"x265-params": f"log-level=none:master-display={display}:max-cll=1000,400"}
    options["chroma_sample_location"] = "topleft"
    videos.save("a.mp4", videos.scene("yuv420p10le", 3, size=(64, 64)), "libx265", options)
    assert rewritten("a.mp4", "b.mp4") == []
    before, after = (videos.decoded(name)[0].side_data for name in ("a.mp4", "b.mp4"))
    for kind in ("MASTERING_DISPLAY_METADATA", "CONTENT_LIGHT_LEVEL"):
        assert bytes(after[kind]) == bytes(before[kind])
    assert rewritten("a.mp4", "b.mkv", "ffv1") == ["HDR's mastering display", "HDR's light levels"]


def test_what_another_container_cannot_hold_is_named_but_sound_is_never_dropped():
    source = videos.save("a.mkv", videos.scene(), extras=True)
    assert rewritten(source, "b.mp4") == ["subtitle stream 1 (subrip)", "attachment 1"]
    with pytest.raises(io.FileError, match=r"WebM cannot hold its audio stream 1 \(aac\)"):
        rewritten(source, "b.webm")


@pytest.mark.parametrize(
    ("kind", "size", "words", "message"),
    [
        ("gray12le", (32, 32), ("b.mp4", "h264"), "h264 cannot hold 12-bit grey: --codec ffv1"),
        ("yuv420p", (31, 33), ("b.mp4", "h264"), "cannot hold 33 x 31 pixels of 8-bit YUV 4:2:0"),
        ("yuva420p", (32, 32), ("b.mov",), "cannot hold 8-bit YUV 4:2:0 with alpha"),
        ("yuv420p", (32, 32), ("b.webm", "h264"), "WebM cannot hold h264"),
        ("yuv420p", (32, 32), ("b.mkv", "ffv1", 3), "--crf 3 is no setting of ffv1"),
        ("yuv420p", (32, 32), ("b.mp4", "h264", 60), "from 0 to 51 for h264, got 60"),
        ("yuv420p", (32, 32), ("b.tif",), "must end in .mp4"),
    ],
)
def test_an_encoding_that_would_change_the_pixels_is_refused(kind, size, words, message):
    with pytest.raises(io.FileError, match=message):
        rewritten(videos.save("a.mkv", videos.scene(kind, 1, size=size)), *words)


def test_interlaced_frames_come_as_fields_and_stay_interlaced():
    videos.save("a.mp4", videos.scene(count=3), "libx264", {"flags": "+ildct"})
    seen = []
    assert rewritten("a.mp4", "b.mp4", change=lambda part: seen.append(part) or part) == []
    luma = videos.planes(videos.decoded("a.mp4"))[0]
    np.testing.assert_array_equal([seen[0][0], seen[1][0]], [luma[0, ::2], luma[0, 1::2]])
    assert all(frame.interlaced_frame for frame in videos.decoded("b.mp4"))
    assert "the interlacing" in rewritten("a.mp4", "b.webm")


@pytest.mark.parametrize("degrees", [0, 90, 180, 270])
@pytest.mark.parametrize("mirrored", [False, True])
def test_frames_are_upright(degrees, mirrored):
    frames = videos.scene("gray", 2)
    videos.save("a.mkv", frames, dress=lambda _, s: s.set_display_rotation(degrees, mirrored))
    expected = np.rot90(videos.planes(frames)[0], degrees // 90, (1, 2))
    np.testing.assert_array_equal(
        list(video.frames("a.mkv")), expected[..., ::-1] if mirrored else expected
    )


@pytest.mark.parametrize(("matrix", "red", "blue"), [(1, 0.2126, 0.0722), (6, 0.299, 0.114)])
@pytest.mark.parametrize(("kind", "dtype"), [("yuv444p", np.uint8), ("yuv444p10le", np.uint16)])
def test_frames_are_rgb_by_the_videos_own_matrix(matrix, red, blue, kind, dtype):
    (frame,), colour = videos.scene(kind, 1), np.array([0.8, 0.3, 0.5])
    luma = colour @ (red, 1 - red - blue, blue)
    cb, cr = (colour[2] - luma) / (2 - 2 * blue), (colour[0] - luma) / (2 - 2 * red)
    codes = 16 + 219 * luma, 128 + 224 * cb, 128 + 224 * cr
    for plane, code in zip(videos.views(frame), codes, strict=True):
        plane[:] = round(code * (1 if dtype == np.uint8 else 4))
    (shown,) = video.frames(videos.save("a.mkv", [frame], colorspace=matrix, color_range=1))
    assert (shown.shape, shown.dtype) == ((32, 48, 3), dtype)
    np.testing.assert_allclose(shown[5, 5] / np.iinfo(dtype).max, colour, atol=0.007)


@pytest.mark.parametrize(("name", "codec"), [("a.mp4", "libx264"), ("a.mkv", "ffv1")])
@pytest.mark.parametrize("harm", ["cut", "cut between packets", "overwritten"])
def test_damage_is_never_passed_over(tmp_path, name, codec, harm):
    options = {"level": "3"} if codec == "ffv1" else {"crf": "5"}
    path = tmp_path / videos.save(name, videos.scene(sigma=10), codec, options)
    with av.open(name) as file:
        packet = list(file.demux())[0 if harm == "overwritten" else 3]
    content, middle = path.read_bytes(), packet.pos + packet.size // 2
    harmed = {"cut": content[:middle], "cut between packets": content[: packet.pos]}
    path.write_bytes(harmed.get(harm, content[:middle] + bytes(200) + content[middle + 200 :]))
    with pytest.raises(io.FileError, match="damaged or truncated"):
        list(video.frames(path))


def test_a_change_of_size_is_refused_and_not_scaled_away():
    with av.open("a.mkv", "w") as file:
        stream = file.add_mux_stream("mjpeg", 25, width=48, height=32)
        for index, size in enumerate([(32, 48), (16, 48)]):
            videos.save("one.mov", videos.scene("yuvj420p", 1, size=size), "mjpeg")
            packet = av.Packet(videos.packets_of("one.mov", "video")[0][1])
            packet.stream, packet.time_base = stream, videos.TICK
            packet.pts = packet.dts = 40 * index
            file.mux(packet)
    with pytest.raises(io.FileError, match="frame 1 is 48 x 16, yuv420p, and frame 0 48 x 32"):
        list(video.frames("a.mkv"))


def test_a_video_is_known_by_its_content(tmp_path):
    path = (tmp_path / videos.save("a.mp4", videos.scene(count=1), "libx264")).rename("b:c.png")
    assert len(list(video.frames(path))) == 1
    with pytest.raises(io.FileError, match="it is a video"):
        io.read(path)
    with pytest.raises(io.FileError, match="32 x 48 pixels, above the limit of 1,000"):
        video.Video(path, 1000)
    still = tmp_path / "a.avif"
    io.encode(io.Picture(np.zeros((8, 8, 3), np.uint8)), still)(still)
    assert not video.is_video(still)
