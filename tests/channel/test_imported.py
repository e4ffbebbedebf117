import csv
import dataclasses
import io
import warnings
import zipfile

import jax
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import aircomp_jax as air
from aircomp_jax._core.errors import UsageError
from aircomp_jax.channel._imported import Imported
from aircomp_jax.channel._recorded import Recorded, describe_fits, digest_settings
from aircomp_jax.link._grid import LinkGrid, Template
from aircomp_jax.link._radiated import placed
from aircomp_jax.link._round import round_channels
from aircomp_jax.link.downlink import broadcast
from aircomp_jax.link.settings import link_from_settings, settings_of
from tests.quick_jit import quick_jit

pytestmark = pytest.mark.filterwarnings("ignore:.*after the cyclic prefix")

OFDM = air.Analog().ofdm
BAND_HZ = OFDM.frequencies * OFDM.sample_rate_hz
RENEW_OFDM = air.Ofdm(64, 16, 5e6, OFDM.subcarriers)
KEY = jax.random.key(0)

_random = np.random.default_rng(0)
LEVELS_DB = np.array([-80.0, -95.0, -86.0])
GAINS = _random.normal(size=(2, 3, 4, 5, 2)) @ [1, 1j]
GAINS *= (10 ** (LEVELS_DB / 10) / (np.abs(GAINS) ** 2).sum(3).mean((0, 2)))[:, None, None] ** 0.5
DELAYS = 3e-7 + np.array([0, 2e-7, 5e-7])[:, None] + _random.uniform(0, 5e-7, (2, 3, 5))
HZ = 156_250.0 * (np.arange(64) - 31.5)
RAYS, TONES = "draw,device,antenna,path", "draw,device,antenna,subcarrier"


def response(gains, delays_s, hz):
    return gains @ np.exp(-2j * np.pi * delays_s[..., None] * hz)


H = response(GAINS, DELAYS, HZ)


def restored(fading, hz=BAND_HZ, ofdm=OFDM):
    """[draws, devices, antennas, hz], with the levels and the removed delay put back."""
    fit = fading.fit(ofdm)
    shifts = np.broadcast_to(fit.shift_s, fit.gains.shape[:2])
    delays_s = fit.delays_s + shifts[..., None]
    return response(fit.gains, delays_s, hz) * 10 ** (fading._data.level_db / 20)[:, None, None]


def errors_db(found, true):
    """Of each device."""
    error, power = ((np.abs(each) ** 2).sum((0, 2, 3)) for each in (found - true, true))
    return 10 * np.log10(error[power > 0] / power[power > 0] + 1e-20)


def saved(folder, name, **arrays):
    path = folder / name
    if path.suffix == ".mat":
        scipy.io.savemat(path, arrays, do_compression="packed" in name, oned_as="column")
    elif path.suffix == ".npy":
        np.save(path, *arrays.values())
    else:
        (np.savez_compressed if "packed" in name else np.savez)(path, **arrays)
    return str(path)


@pytest.fixture
def rays_file(tmp_path):
    return saved(tmp_path, "rays.npz", gains=GAINS, delays_s=DELAYS, axes=RAYS)


def beamformed(channel, users=3, **options):
    scheme = air.Analog(users=users, repeats=1, precoding="uniform_forcing")
    return air.Link(scheme, channel, csi="perfect", **options)


# The reference files.


def drawn_in_turn(fading, ofdm):
    """As `restored`, but from `Channel.draw`, so through the delay filters."""
    fit, channel = fading.fit(ofdm), air.Channel(fading)
    draws, devices = fit.gains.shape[:2]
    draw = jax.vmap(lambda key: channel.draw(key, devices, ofdm, 1).response(ofdm, 1)[:, :, 0])
    drawn = np.asarray(quick_jit(draw)(jax.random.split(KEY, 8 * draws)))
    hz = ofdm.frequencies * ofdm.sample_rate_hz
    drawn = drawn * np.exp(-2j * np.pi * fit.shift_s * hz) * 10 ** (fading._data.level_db / 20)[:, None, None]
    misses = np.abs(drawn[None] - restored(fading, hz, ofdm)[:, None]).sum((2, 3, 4))
    return drawn[misses.argmin(1)]


def reference_cases(folder):
    """Each file's fading, a band, the tones of it that have a true response, and that response."""
    answer, rays, renew = (
        np.load(folder / f"{n}.npz") for n in ("sionna_umi_answer", "factory_rays", "renew")
    )
    nr30 = air.Ofdm(1024, 72, 30.72e6, tuple(np.rint(answer["frequencies_hz"] / 30e3).astype(int).tolist()))
    gains, delays_s = rays["gains"][None], rays["delays_s"][None]
    measured = np.isin(renew["frequencies_hz"], RENEW_OFDM.frequencies * 5e6)
    return {
        "sionna_umi.npz": ({}, nr30, answer["h_freq"][:, 0, :, :, 0, 0].swapaxes(1, 2)),
        "factory_rays.npz": ({}, OFDM, response(gains, delays_s, BAND_HZ)),
        "factory_deepmimo.npy": (
            {"axes": "deepmimo", "spacing_hz": 156_250},
            OFDM,
            response(gains, delays_s, BAND_HZ + 63.5 * 156_250) / 128**0.5,
        ),
        "renew.npz": ({}, RENEW_OFDM, renew["responses"][..., measured]),
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "worst_db", "median_db"),
    [
        ("sionna_umi.npz", -45, -45),
        ("factory_rays.npz", -45, -45),
        ("factory_deepmimo.npy", -45, -45),
        ("renew.npz", -18, -22),
    ],
)
def test_real_files_give_their_responses_and_levels(shared, name, worst_db, median_db):
    folder = shared / "data/reference/channels"
    options, ofdm, true = reference_cases(folder)[name]
    fading = Imported.load(folder / name, levels="absolute" if not options else None, **options)
    drawn = drawn_in_turn(fading, ofdm)
    each_draw = np.concatenate([errors_db(*pair) for pair in zip(drawn[:, None], true[:, None], strict=True)])
    assert each_draw.max() < worst_db and np.median(each_draw) < median_db
    with open(folder / "levels.csv", newline="") as file:
        level_db = np.array([float(row["gain_db"]) for row in csv.DictReader(file) if row["file"] == name])
    np.testing.assert_allclose(fading._gain_db, level_db - bool(options) * np.median(level_db), atol=0.01)


def test_the_measured_file_is_too_narrow_for_the_default_grid(shared):
    with pytest.raises(UsageError, match=r"covers -2.03 to 2.03 MHz, but the scheme's band is -4.06 to 4.06"):
        beamformed(shared / "data/reference/channels/renew.npz", users=2)


# Files as people save them.

SIONNA = {"a": GAINS.swapaxes(1, 2)[:, None, :, :, None, :, None], "tau": DELAYS[:, None]}
SHUFFLE = _random.permutation(64)
FFT_HZ = np.r_[HZ, HZ[-1] + 156_250 * np.arange(1, 9)]


def padded(array, value):
    return np.concatenate([array, np.full((*array.shape[:-1], 2), value)], -1)


SAVED = {
    "rays.npz": ({"gains": GAINS, "delays_s": DELAYS, "axes": RAYS}, {}),
    "axes_as_list.npz": ({"gains": GAINS, "delay": DELAYS, "axes": RAYS.split(",")}, {}),
    "axes_as_rows.mat": ({"gains": GAINS, "delay": DELAYS, "axes": RAYS.split(",")}, {}),
    "axes_as_bytes.npz": ({"gains": GAINS, "delay": DELAYS, "axes": b"Draw, Device, Antenna, Path"}, {}),
    "transposed.npz": (
        {"gains": GAINS.T, "tau": DELAYS.T, "axes": RAYS},
        {"axes": ["path", "antenna", "device", "draw"]},
    ),
    "sionna.npz": (SIONNA, {}),
    "sionna_from_matlab.mat": ({"a": SIONNA["a"][..., 0], "tau": SIONNA["tau"]}, {}),
    "single_packed.npz": ({"a": np.complex64(SIONNA["a"]), "tau": np.float32(SIONNA["tau"])}, {}),
    "padded_with_seconds.npz": ({"H": padded(GAINS, 0), "tau": padded(DELAYS, 1.0)}, {"axes": RAYS}),
    "padded_with_minus_one.npz": ({"H": padded(GAINS, 0), "tau": padded(DELAYS, -1.0)}, {"axes": RAYS}),
    "padded_with_nan.mat": ({"H": padded(GAINS, np.nan), "tau": padded(DELAYS, np.nan)}, {"axes": RAYS}),
    "responses.npz": ({"responses": H, "frequencies_hz": HZ, "axes": TONES}, {}),
    "columns_packed.mat": ({"H": H, "frequencies_hz": HZ, "axes": TONES, "channel": 6, "note": {"a": 1}}, {}),
    "carrier.npz": ({"channel": H, "frequencies_hz": HZ + 28e9}, {"axes": TONES}),
    "unsorted.npz": ({"H": H[..., SHUFFLE], "frequencies_hz": HZ[None, SHUFFLE]}, {"axes": TONES}),
    "empty_bins.npz": ({"H": np.pad(H, [(0, 0)] * 3 + [(0, 8)]), "frequencies_hz": FFT_HZ}, {"axes": TONES}),
    "alone.npy": (
        {"": H.T.astype(">c16")},
        {"axes": "subcarrier,antenna,device,draw", "spacing_hz": 156_250},
    ),
    "any_name.npz": (
        {"h_freq": H.swapaxes(1, 2)[:, None, :, :, None, None], "frequencies_hz": HZ},
        {"axes": "sionna"},
    ),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_channel_reads_alike_however_it_was_saved(tmp_path, name):
    arrays, options = SAVED[name]
    fading = Imported.load(saved(tmp_path, name, **arrays), **options)
    assert errors_db(restored(fading), response(GAINS, DELAYS, BAND_HZ)).max() < -45
    is_rays = fading._data.delays_s is not None
    level_db = LEVELS_DB if is_rays else 10 * np.log10((np.abs(H) ** 2).mean((0, 2, 3)))
    np.testing.assert_allclose(fading._data.level_db, level_db, atol=1e-3)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.permutations(range(4)), st.lists(st.booleans(), min_size=4, max_size=4), st.integers(0, 4))
def test_rays_in_any_order_of_axes_and_without_trailing_ones(order, single, extra):
    cut = tuple(slice(1 if one else None) for one in single)
    gains, delays_s = GAINS[cut], DELAYS[cut[0], cut[1], cut[3]]
    names = [RAYS.split(",")[axis] for axis in order]
    names.insert(extra, "_")
    stored = [np.expand_dims(gains.transpose(order), extra), delays_s[:, :, None].transpose(order)]
    stored[1] = stored[1].squeeze(order.index(2))
    while stored[0].ndim > 2 and stored[0].shape[-1] == 1:
        stored[0] = stored[0][..., 0]
    assert errors_db(restored(Imported.rays(*stored, names)), response(gains, delays_s, BAND_HZ)).max() < -45


def test_the_misfit_of_rays_is_their_error():
    fading = Imported.rays(GAINS, DELAYS, RAYS)
    error_db = errors_db(restored(fading), response(GAINS, DELAYS, BAND_HZ))
    assert fading.fit(OFDM).misfit_db == pytest.approx(error_db.mean(), abs=4)
    assert fading.fit(OFDM).shift_s == DELAYS.min()


@pytest.mark.parametrize("fading", [Imported.rays(GAINS, DELAYS, RAYS), Imported.responses(H, HZ, TONES)])
def test_timing_advance_removes_each_devices_first_delay(fading):
    fading = dataclasses.replace(fading, timing_advance=True)
    np.testing.assert_allclose(fading.fit(OFDM).shift_s, DELAYS.min(2), atol=1.5e-7)
    assert errors_db(restored(fading), response(GAINS, DELAYS, BAND_HZ)).max() < -45


def test_gains_without_paths_are_flat_and_one_list_of_delays_serves_all(tmp_path):
    flat = Imported.load(saved(tmp_path, "flat.npy", H=GAINS[0, :, :, 0]), "device,antenna")
    assert flat.fit(OFDM).delays_s.tolist() == [0]
    np.testing.assert_allclose(restored(flat)[0, :, :, 7], GAINS[0, :, :, 0], rtol=1e-5)
    shared_delays = Imported.rays(GAINS, DELAYS[0, 0], RAYS)
    assert errors_db(restored(shared_delays), response(GAINS, DELAYS[0, 0], BAND_HZ)).max() < -45


def test_late_echoes_draw_a_warning_that_timing_advance_ends():
    far = Imported.rays([[1], [1]], [[0], [3e-6]], "device,path")
    with pytest.warns(UserWarning, match="100% of the power of device 1 .* timing_advance"):
        far.fit(OFDM)
    with warnings.catch_warnings(action="error"):
        dataclasses.replace(far, timing_advance=True).fit(OFDM)


@pytest.mark.filterwarnings("error:The")
def test_one_common_delay_serves_devices_at_many_distances():
    """The last three are the strongest peak, and from there the first would seem to come after them."""
    delays_s = np.array([2e-7, 1.5e-6, 3e-6, 3e-6, 3e-6])[None, :, None]
    gains = np.ones((1, 5, 1, 1))
    fading = Imported.responses(response(gains, delays_s, HZ), HZ, TONES)
    assert errors_db(restored(fading), response(gains, delays_s, BAND_HZ)).max() < -45


def test_one_poorly_fitted_device_among_many_is_named():
    responses = np.ones((100, 64), complex)
    responses[7] += np.random.default_rng(0).normal(size=(64, 2)) @ [1, 1j]
    with pytest.warns(UserWarning, match="responses of device 7 by"):
        assert Imported.responses(responses, HZ, "device,subcarrier").fit(OFDM).misfit_db < -15


WITH_NAN = np.where(np.arange(3)[:, None, None] == 2, np.nan, GAINS)
REFUSED = [
    ("a.npy", {"": H}, {}, r"Nothing says.*the array \(2, 3, 4, 64\).*--axes=draw,device,antenna,subcarrier"),
    ("b.mat", {"H": H[0, :, 0], "frequencies_hz": HZ}, {}, r"H \(3, 64\), frequencies_hz \(64, 1\).*--axes="),
    ("c.npy", {"": H}, {"axes": TONES}, "--channel_spacing_hz"),
    ("d.npy", {"": H}, {"axes": "device,antenna,subcarrier"}, "names 3 axes, and the array has 4"),
    ("e.npy", {"": H}, {"axes": "deepmimo"}, "axis 1 must have length 1, but it has 3"),
    ("f.npy", {"": H}, {"axes": "draw,user,antenna,subcarrier"}, "unknown name 'user'"),
    ("g.npy", {"": H}, {"axes": "device,device,antenna,subcarrier"}, "device twice"),
    ("h.npy", {"": H}, {"axes": RAYS}, "Rays need their delays"),
    (
        "i.npz",
        {"H": H.T, "frequencies_hz": HZ},
        {"axes": TONES},
        "64 frequencies_hz, but the subcarrier axis",
    ),
    ("j.npz", {"H": H, "frequencies_hz": HZ}, {"axes": TONES, "spacing_hz": 1e3}, "its own frequencies_hz"),
    ("k.npz", {"H": H, "frequencies_hz": HZ / 1e6}, {"axes": TONES}, "in hertz"),
    ("l.npz", {"H": H, "frequencies_hz": HZ + 2e6}, {"axes": TONES}, "covers -2.92 to 6.92 MHz"),
    ("m.npz", {"H": H, "gains": GAINS}, {}, "only one of H and gains"),
    ("n.npz", {"x": H, "y": H}, {}, r"no array named .* x \(2, 3, 4, 64\), y"),
    ("o.npz", {"H": GAINS, "tau": DELAYS.T}, {"axes": RAYS}, r"tau must have .* shape \(2, 3, 5\)"),
    ("p.npz", {"H": GAINS, "tau": DELAYS * 1e9}, {"axes": RAYS}, "in seconds"),
    ("q.npz", {"H": WITH_NAN, "tau": DELAYS}, {"axes": RAYS}, "Device 2 has gains that are not finite"),
    ("r.npz", {"H": 0 * GAINS, "tau": DELAYS}, {"axes": RAYS}, "No device has a path"),
    ("s.npz", SIONNA | {"a": SIONNA["a"].repeat(14, 6)}, {}, "axis 6 must have length 1, but it has 14"),
    ("t.npz", SIONNA, {"spacing_hz": 1e3}, "needs an axis named subcarrier"),
    ("u.mat", {"H": {"real": 1.0}}, {}, "H holds a MATLAB struct array"),
    ("v.npy", {"": H[0, :, None]}, {"axes": "deepmimo", "spacing_hz": 2e5, "levels": "absolute"}, "FFT size"),
    ("w.npz", {"responses": H[0, :, 0], "frequencies_hz": HZ}, {"levels": "equal"}, "is read as a pool"),
    ("x.npy", {"": np.ones((3, 300))}, {"axes": "device,antenna"}, "300 antennas, and the limit is 256"),
    ("y.npy", {"": np.ones((0, 3))}, {"axes": "device,antenna"}, "0 values"),
]


@pytest.mark.parametrize(("name", "arrays", "options", "cause"), REFUSED, ids=[row[0] for row in REFUSED])
def test_a_refusal_names_the_file_and_the_cause(tmp_path, name, arrays, options, cause):
    with pytest.raises(UsageError, match=cause) as refusal:
        beamformed(Imported.load(saved(tmp_path, name, **arrays), **options))
    assert name in str(refusal.value)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "packed.npz", "a.mat", "packed.mat"])
@pytest.mark.parametrize("kept", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file_is_refused(tmp_path, name, kept):
    saved(tmp_path, name, H=H)
    whole = (path := tmp_path / name).read_bytes()
    path.write_bytes(whole[: int(kept * len(whole))])
    with pytest.raises(UsageError, match=r"not a whole|cut short"):
        Imported.load(path, TONES, spacing_hz=156_250)


def test_other_formats_are_named(tmp_path):
    hdf5 = b"\x89HDF\r\n\x1a\n" + bytes(99)
    (tmp_path / "new.mat").write_bytes((b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM").ljust(512) + hdf5)
    (tmp_path / "plain.h5").write_bytes(hdf5)
    for name, cause in {"new.mat": "7.3; save it again with '-v7'", "plain.h5": "an HDF5 file"}.items():
        with pytest.raises(UsageError, match=cause):
            air.Channel(tmp_path / name)


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("It was unpickled.",)


@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
def test_nothing_is_unpickled(tmp_path, name):
    with pytest.raises(UsageError, match="pickled Python objects, which are never read"):
        air.Channel(saved(tmp_path, name, H=np.array([Tripwire()] * 2)))
    assert air.Channel(saved(tmp_path, "b.npz", **SIONNA, config=np.array([Tripwire()]))).antennas == 4


def test_too_large_a_file_is_refused_by_its_header_alone(tmp_path):
    """These files hold none of the values that they announce."""
    header, shape = io.BytesIO(), (1 << 20, 33)
    np.lib.format.write_array_header_1_0(header, {"descr": "<c8", "fortran_order": False, "shape": shape})
    (tmp_path / "big.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "big.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("H.npy", header.getvalue())
    saved(tmp_path, "big.mat", H=np.ones((3, 5)))
    small = (tmp_path / "big.mat").read_bytes()
    (tmp_path / "big.mat").write_bytes(small.replace(np.int32([3, 5]).tobytes(), np.int32(shape).tobytes()))
    for name in ("big.npy", "big.npz", "big.mat"):
        with pytest.raises(UsageError, match="34,603,008 values, and the limit is 1 to 33,554,432"):
            air.Channel(tmp_path / name)


def test_two_axes_without_names_stay_a_pool(tmp_path):
    path = saved(tmp_path, "pool.npz", responses=H[0, :, 0], frequencies_hz=HZ, gains=np.ones(3), tau=[1, 2])
    pools = (
        Imported.load(path),
        Imported.responses(H[0, :, 0], HZ),
        air.Channel(path, keep_levels=True).fading,
    )
    assert all(isinstance(pool, Recorded) for pool in pools)
    np.testing.assert_array_equal(pools[0].fit(OFDM).gains, pools[1].fit(OFDM).gains)
    assert air.Link(air.Ldpc(), path).cell is None
    assert air.Link(air.Ldpc(users=3), Imported.load(path, "device,subcarrier")).cell.devices == 3


def test_the_digest_follows_the_values_and_not_the_options(tmp_path, rays_file):
    def digest(fading):
        return digest_settings(air.Channel(fading))["channel_digest"]

    before = digest(rays_file)
    assert digest(Imported.load(rays_file, levels="equal", timing_advance=True)) == before
    assert digest(saved(tmp_path, "packed.npz", gains=GAINS, delays_s=DELAYS, axes=RAYS)) == before
    assert digest(saved(tmp_path, "packed2.npz", gains=GAINS, delays_s=DELAYS + 1e-9, axes=RAYS)) != before


# Links.


@pytest.mark.filterwarnings("ignore:snr_db=12 is the SNR of a device with a gain of 0 dB")
def test_the_file_sets_the_cell_and_the_antennas(rays_file):
    for levels, gain_db in {None: [6, -9, 0], "absolute": LEVELS_DB, "equal": [0, 0, 0]}.items():
        link = beamformed(Imported.load(rays_file, levels=levels))
        np.testing.assert_allclose(link.cell.gain_db, gain_db, atol=1e-4)
        assert link.channel.antennas == 4
        assert settings_of(link_from_settings(settings_of(link))) == settings_of(link)
    other = dataclasses.replace(link, channel=dataclasses.replace(link.channel, name="flat"))
    assert other.cell is None and other.channel.antennas == 1
    (line,) = describe_fits([link])
    assert "misfit -" in line and "2 draws, 3 devices, 4 antennas and levels from -95.0 to -80.0 dB" in line


def from_flags(path, **flags):
    return link_from_settings({"scheme": "ldpc", "users": 2, "channel": path} | flags)


def test_a_power_implies_absolute_levels_and_limits_are_for_the_first_devices(rays_file):
    budget = {"power_dbm": 10, "noise_dbm": -95}
    link = from_flags(rays_file, **budget)
    np.testing.assert_allclose(link.snr_db + link.cell.gain_db, 105 + LEVELS_DB, atol=1e-4)
    limited = from_flags(rays_file, max_power="2,0.5", power_control="slow", **budget).cell
    np.testing.assert_allclose([limited.gain_db, limited.max_power], [LEVELS_DB[:2], [2, 0.5]], atol=1e-4)
    assert from_flags(rays_file, levels="equal", reference_loss_db=90, **budget).snr_db == 15


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"users": 4}, "has 3 devices, and 4 are needed"),
        ({"max_power": "1,1,1,1"}, "has 3 devices, and 4 are needed"),
        ({"antennas": 2}, "sets antennas=4, not 2"),
        ({"antennas": 1}, "sets antennas=4, not 1"),
        ({"gain_db": "0,0,0"}, "leave out gain_db"),
        ({"cell_radius_m": 50}, "leave out cell_radius_m"),
        ({"correlation": 0.5}, "leave correlation out"),
        ({"doppler_hz": 5}, "leave doppler_hz out"),
        ({"keep_levels": True}, "keep_levels"),
        ({"levels": "same"}, "levels"),
        ({"levels": "equal", "power_dbm": 0, "noise_dbm": -90}, "--reference_loss_db"),
        ({"scheme": "fsk_vote", "downlink": True}, "leave downlink out"),
        ({"channel": "flat", "levels": "equal"}, "--levels"),
    ],
)
def test_what_a_file_cannot_have_is_refused(rays_file, flags, cause):
    with pytest.raises(UsageError, match=cause):
        from_flags(rays_file, **flags)


def test_a_broadcast_is_refused():
    link = air.Link(air.FskVote(users=3), Imported.rays(GAINS[:, :, 0], DELAYS, "draw,device,path"))
    with pytest.raises(UsageError, match="The downlink"):
        broadcast(link, KEY, np.ones(2), devices=3)


def test_a_grid_varies_the_levels_and_hands_no_cell_on(rays_file):
    def grid(**lists):
        return [variant.link for variant in LinkGrid(lists, [Template(None, beamformed(rays_file))])]

    relative, equal = grid(levels=["relative", "equal"])
    assert relative.cell.gain_db.any() and not equal.cell.gain_db.any()
    same, flat = grid(channel=[rays_file, "flat"])
    assert same.cell.devices == 3 and flat.cell is None


def test_a_links_levels_go_on_to_another_file(tmp_path, rays_file):
    link = beamformed(Imported.load(rays_file, levels="equal"))
    (variant,) = LinkGrid({"channel": [saved(tmp_path, "other.npz", **SIONNA)]}, [Template(None, link)])
    assert variant.link.channel.name.endswith("other.npz") and not variant.link.cell.gain_db.any()


def test_a_sweep_takes_the_first_devices(rays_file):
    link, chosen = placed(beamformed(rays_file, users=2), KEY, 2)
    assert chosen is None and link.cell.gain_db.round().tolist() == [6, -9]


def test_each_device_keeps_its_row_in_one_draw_for_all(rays_file):
    link, devices = beamformed(rays_file, users=1), np.array([2, 0])
    hold = jax.vmap(lambda key: round_channels(link, key, None, devices, 2)[0].fading.gains)
    held = np.asarray(quick_jit(hold)(jax.random.split(KEY, 24)))
    is_draw = (held[:, None] == link.channel.fading.fit(OFDM).gains[None, :, devices]).all((2, 3, 4))
    assert (is_draw.sum(1) == 1).all() and is_draw.any(0).all()


def nmse_db(link, snrs_db, devices, rounds=4):
    updates = jax.random.normal(KEY, (devices, 192))

    def error(snr_db, key):
        return dataclasses.replace(link, snr_db=snr_db).aggregate(key, updates).nmse

    errors = quick_jit(jax.vmap(jax.vmap(error, (None, 0)), (0, None)))
    return 10 * np.log10(np.mean(errors(np.array(snrs_db), jax.random.split(KEY, rounds)), 1))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sionna_umi.npz", "factory_deepmimo.npy", "renew.npz"])
def test_a_beamformed_sum_has_no_floor(shared, name):
    folder = shared / "data/reference/channels"
    fading = Imported.load(folder / name, levels="equal", **reference_cases(folder)[name][0])
    grid = {"users": 2, "numerology": RENEW_OFDM} if name == "renew.npz" else {"users": 5}
    link = air.Link(air.Analog(repeats=1, precoding="uniform_forcing", **grid), fading, csi="perfect")
    # The same keys give the same noise, so each step is exact.
    np.testing.assert_allclose(np.diff(nmse_db(link, [20.0, 40.0, 60.0, 80.0], grid["users"])), -20, atol=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("are_rays", [True, False])
def test_a_blocked_device_stays_silent_and_spoils_nothing(are_rays):
    is_heard = np.array([1, 0, 1])[:, None, None]
    data = (GAINS * is_heard, DELAYS, RAYS) if are_rays else (H * is_heard, HZ, TONES)
    link = beamformed((Imported.rays if are_rays else Imported.responses)(*data, levels="equal"), snr_db=80)
    assert link.cell.gain_db.tolist() == [0, -np.inf, 0]
    updates = np.asarray(jax.random.normal(KEY, (3, 96)))
    updates = updates - updates.mean(1, keepdims=True)  # Means travel on the control link.
    result = quick_jit(lambda key: link.aggregate(key, updates))(KEY)
    np.testing.assert_allclose(result.mean, updates[::2].sum(0) / 3, atol=0.01)
    assert (result.energy > 0).tolist() == [True, False, True]
