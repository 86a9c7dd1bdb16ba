"""Frames, written as raw, MetaImage, JPEG and DICOM files by other libraries than ours."""

import imagecodecs
import numpy as np
import pydicom
import SimpleITK
from PIL import Image
from pydicom import uid
from pydicom.encaps import encapsulate

_ENCODERS = {
    uid.JPEGLosslessSV1: lambda image: imagecodecs.jpeg8_encode(
        image, lossless=True, bitspersample=16
    ),
    uid.JPEGLSLossless: imagecodecs.jpegls_encode,
    uid.JPEG2000Lossless: lambda image: imagecodecs.jpeg2k_encode(
        image, codecformat="j2k", reversible=True
    ),
}


def write_raw(path, frames, dtype="<u2", offset=0):
    path.write_bytes(b"BM"[:offset] + bytes(max(0, offset - 2)) + frames.astype(dtype).tobytes())
    return path


def write_metaimage(path, frames, pixel=(1, 1), origin=(0, 0), compress=False):
    image = SimpleITK.GetImageFromArray(frames)
    image.SetSpacing([*pixel[::-1], 1][: frames.ndim])
    image.SetOrigin([*origin[::-1], 0][: frames.ndim])
    SimpleITK.WriteImage(image, path, compress)
    return path


def write_jpeg(path, frame, mode="L", **options):
    Image.fromarray(frame).convert(mode).save(path, quality=95, **options)
    return path


def item(**tags):
    dataset = pydicom.Dataset()
    dataset.update(tags)
    return dataset


def write_dicom(path, frames, syntax=uid.ExplicitVRLittleEndian, fragments=1, **tags):
    stack = frames.reshape(-1, *frames.shape[-2:])
    dataset = item(
        SOPClassUID=uid.XRayAngiographicImageStorage,
        SOPInstanceUID=uid.generate_uid(entropy_srcs=[path.name]),
        SeriesInstanceUID="1.2.3", Modality="XA", NumberOfFrames=len(stack),
        Rows=stack.shape[1], Columns=stack.shape[2], SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2", BitsAllocated=8 * stack.itemsize,
        BitsStored=8 * stack.itemsize, PixelRepresentation=int(stack.dtype.kind == "i"),
    )  # fmt: skip
    dataset.update(tags)
    dataset.HighBit = dataset.BitsStored - 1
    dataset.file_meta = pydicom.FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = syntax
    if syntax == uid.RLELossless:
        dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        dataset.compress(syntax, stack[0] if len(stack) == 1 else stack, "pydicom")
    elif syntax in _ENCODERS:
        packed = [bytes(_ENCODERS[syntax](image)) for image in stack]
        dataset.PixelData = encapsulate(packed, fragments, has_bot=False)
    else:
        order = "<" if syntax.is_little_endian else ">"
        keyword = "FloatPixelData" if stack.dtype.kind == "f" else "PixelData"
        setattr(dataset, keyword, stack.astype(stack.dtype.newbyteorder(order)).tobytes())
    dataset.save_as(path, enforce_file_format=True)
    return path


def damaged_copies(whole, seed, header_bytes, count=120):
    """Cut anywhere, or with a few bytes of the header changed, dropped or doubled."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        data = bytearray(whole)
        way, place = rng.integers(4), rng.integers(min(header_bytes, len(data)))
        if way == 0:
            del data[rng.integers(len(data)) if rng.integers(2) else place :]
        elif way == 1:
            data[place] = rng.choice([0, 255, rng.integers(256), rng.integers(48, 58)])
        elif way == 2:
            del data[place : place + rng.integers(1, 9)]
        else:
            data[place:place] = data[place : place + rng.integers(1, 9)]
        yield way == 0, bytes(data)
