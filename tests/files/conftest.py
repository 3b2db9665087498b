import h5py
import numpy as np
import pytest


@pytest.fixture(scope="session")
def write_gwosc():
    def write(folder, detector, start, strain, quality=None, injections=None, rate=4096):
        seconds = len(strain) // rate
        path = folder / f"{detector[0]}-{detector}_GWOSC_4KHZ_R1-{start}-{seconds}.hdf5"
        with h5py.File(path, "w") as file:
            file["meta/Detector"], file["meta/GPSstart"] = detector, start
            for key, values, spacing in [
                ("strain/Strain", strain, 1 / rate),
                ("quality/simple/DQmask", quality or [127] * seconds, 1.0),
                ("quality/injections/Injmask", injections or [23] * seconds, 1.0),
            ]:
                file[key] = values
                file[key].attrs.update(Xstart=start, Xspacing=spacing)
        return path

    return write


@pytest.fixture(scope="session")
def strain():
    return np.random.default_rng(0).normal(size=8 * 4096) * 1e-21


@pytest.fixture(scope="session")
def joined():
    def join(archive, detector, field="strain", block_s=1.0):
        blocks = [b for tick in archive.blocks(block_s) for b in tick if b.detector == detector]
        values = [getattr(block, field) for block in blocks]
        return np.concatenate(
            [
                np.full(len(block.strain), field == "usable") if value is None else value
                for block, value in zip(blocks, values, strict=True)
            ]
        )

    return join
