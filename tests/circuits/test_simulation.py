import functools

import geoopt
import literal
import literal_circuits
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from qiskit.quantum_info import Operator

import torchqec as tq
from torchqec.circuits.batch import CircuitBatch
from torchqec.circuits.layout import Layout
from torchqec.circuits.search import mutations, objectives
from torchqec.circuits.search.mutations import Mutator
from torchqec.circuits.search.problem import CircuitProblem, Scoring

DOUBLE = torch.empty(0, dtype=torch.float64)


def uneven(qubits, seed=0):
    errors = np.random.default_rng(seed).uniform(0, 0.05, (3, qubits * (qubits - 1)))
    return tq.Hardware(
        qubits,
        gate_error=errors[0, ::2],
        rotation_error=errors[1, :qubits],
        readout_error=errors[2, :qubits],
    )


def random_noise(*sizes):
    parts = [literal.random_kraus(2, 2**size, 2**size, seed=k) for k, size in enumerate(sizes)]
    return tq.tensor(*map(tq.as_channel, parts)) if len(parts) > 1 else tq.as_channel(parts[0])


def mutator(qubits, seed=0):
    return Mutator(qubits, tq.Hardware(qubits).coupling, seed)


def unitary(layout):
    return tq.Circuit._from_layout(layout).unitary().detach().numpy()


@pytest.mark.parametrize("qubits", [2, 3, 4])
def test_the_unitary_is_the_product_of_its_gates(qubits):
    circuit = tq.Circuit(qubits, [(1, 0), (0, qubits - 1), (qubits - 1, qubits - 2)], seed=0)
    rotations, expected = iter(circuit.rotations.detach().numpy()), np.eye(2**qubits)
    bits = np.arange(2**qubits)[:, None] >> np.arange(qubits)[::-1] & 1
    for sites in [*circuit.pairs.tolist(), None]:
        layer = {site: next(rotations) for site in sites or range(qubits)}
        expected = (
            functools.reduce(np.kron, [layer.get(q, np.eye(2)) for q in range(qubits)]) @ expected
        )
        expected = (1 - 2 * bits[:, sites].prod(1))[:, None] * expected if sites else expected
    assert_allclose(circuit.unitary().detach(), expected, atol=1e-14)
    exported = tq.interop.to_qiskit(circuit)
    assert set(exported.count_ops()) == {"u", "cz"}
    assert_allclose(Operator(exported).reverse_qargs().data, expected, atol=1e-14)


@pytest.mark.parametrize(
    ("sizes", "logical", "decoder"),
    [
        ((2,), 2, "measure"),
        ((3,), 1, "measure"),
        ((1, 2), 2, "unitary"),
        ((1, 1, 2), 2, "measure"),
        ((1, 1, 1, 1, 1), 1, "measure"),
        ((2, 1, 1), 1, "unitary"),
    ],
)
def test_the_loss_is_that_of_a_density_matrix(sizes, logical, decoder):
    noise, hardware, draw = random_noise(*sizes), uneven(sum(sizes)), mutator(sum(sizes))
    layouts = (
        draw.circuit(2, draw.sites(logical)).without_rotation(1),
        draw.mixing(3, draw.sites(logical)),
    )
    pair = [tq.Circuit._from_layout(layout) for layout in layouts]
    expected = literal_circuits.best_fidelity(noise, hardware, *pair, decoder == "measure")
    loss = tq.CircuitLoss(noise, hardware, decoder=decoder)(*pair)
    assert 1 - loss.item() / 4**logical == pytest.approx(expected, abs=1e-12)


ACCEPTANCES = {"low acceptance": 0.1, "active penalty": 0.35}


@pytest.mark.parametrize(
    "kind", ["measure", "relaxed", "unitary", "decoder", "petz", "distance", *ACCEPTANCES]
)
def test_the_analytic_gradients_of_a_padded_batch(kind):
    noise, draw = random_noise(1, 2), mutator(3)
    decoder, acceptance = "unitary" if kind == "unitary" else "measure", ACCEPTANCES.get(kind)
    scoring = Scoring(relaxed=kind == "relaxed", margin=0.2)
    problem = CircuitProblem(noise, uneven(3), 1, decoder, acceptance, 3, 0.1, DOUBLE.device)
    entries = [
        (draw.circuit(a, draw.sites(1)).without_rotation(0), draw.circuit(b, draw.sites(1)))
        for a, b in [(0, 3), (2, 1), (3, 0)]
    ]
    if kind in ("petz", "distance"):
        entries, target = (
            [entry[:1] for entry in entries],
            torch.tensor(literal.random_isometry(8, 2, 0)),
        )
        objective = objectives.distance_from(target, DOUBLE)
        objective = objectives.petz_infidelity(noise, 2, DOUBLE) if kind == "petz" else objective
    else:
        objective = problem.objective(scoring, DOUBLE)
    points, carried = CircuitBatch.of(entries, DOUBLE)
    if kind == "decoder":
        points, carried = CircuitBatch.of([entry[1:] for entry in entries], DOUBLE)
        carried += (problem.encoded([encoder for encoder, _ in entries], scoring, DOUBLE),)
    values, gradient, _ = objective.evaluate(points := 1.7 * points, carried)
    step = 1e-6 * torch.tensor(draw.random.normal(size=points.shape))
    ahead, behind = (objective.evaluate(points + sign * step, carried)[0] for sign in (1, -1))
    assert_allclose((gradient * step).sum((1, 2)), (ahead - behind) / 2, rtol=1e-6, atol=1e-14)
    alone = [objective.evaluate(*CircuitBatch.of([entry], DOUBLE))[0].item() for entry in entries]
    assert_allclose(values, alone, atol=1e-13)


def test_each_new_encoder_is_compared_with_its_own_code():
    draw = Mutator(3, [(0, 1), (1, 2)], 0)
    encoders = [draw.new_encoder(draw.circuit(gates, (0,))) for gates in (1, 2, 3)]
    assert [len(encoder.pairs) for encoder in encoders] == [1, 2, 3]
    batch = CircuitBatch.of([(encoder,) for encoder in encoders], DOUBLE)
    targets = torch.stack([torch.tensor(literal.random_isometry(8, 2, k)) for k in range(3)])
    objective = objectives.distance_from_each(8, 2, DOUBLE)
    values = objective.evaluate(batch.points, (*batch.carried, targets)).value
    for encoder, target, value in zip(encoders, targets, values, strict=True):
        unitary = tq.Circuit._from_layout(encoder).unitary().detach()
        isometry = unitary[:, [0, 4 >> encoder.logical[0]]]
        assert value == pytest.approx(1 - abs(torch.trace(target.mH @ isometry)) ** 2 / 4)


@pytest.mark.parametrize("seed", range(4))
def test_the_neutral_edits_change_nothing(seed):
    draw = mutator(3, seed)
    layout, other = draw.mixing(4, (0,)), draw.circuit(1, (0,))
    matrix = unitary(layout)
    assert_allclose(unitary(draw.split(layout)), matrix, atol=1e-13)
    assert_allclose(unitary(draw.insert_two(layout)), matrix, atol=1e-13)
    assert_allclose(unitary(layout.inverse()), matrix.conj().T, atol=1e-13)
    assert_allclose(unitary(layout.after(other)), matrix @ unitary(other), atol=1e-13)
    longer = layout.with_gate(seed, (2, 0), draw.rotations(2))
    assert_allclose(unitary(longer.without_gate(seed)), matrix, atol=1e-13)
    loss = tq.CircuitLoss(tq.noise.depolarizing(0.1).on_each(3))
    values = [
        loss(*map(tq.Circuit._from_layout, pair)).item()
        for pair in ((layout, other), draw.relabel((layout, other)))
    ]
    assert_allclose(values, values[0], atol=1e-13)


def test_a_topology_ignores_names_and_the_order_of_disjoint_gates():
    chain = Layout.plain(4, (0,), ((0, 1), (2, 3), (1, 2), (0, 1)))
    assert chain.relabelled((2, 0, 3, 1)).topology == chain.topology
    assert chain._replace(pairs=((3, 2), (0, 1), (1, 2), (0, 1))).topology == chain.topology
    assert chain._replace(pairs=((0, 1), (2, 3), (0, 1), (1, 2))).topology != chain.topology
    assert chain._replace(logical=(1,)).topology != chain.topology


def test_every_mutation_keeps_to_the_coupling():
    coupling = {(0, 1), (1, 2), (2, 3)}
    draw = Mutator(4, sorted(coupling), 0)
    pair = (draw.circuit(0, (1,)), draw.circuit(2, (3,)))
    kinds = [*mutations.PAIR_MUTATIONS, *mutations.DECODER_MUTATIONS, Mutator.add_correction]
    kinds += [Mutator.delete] * 6
    for _ in range(300):
        pair = draw.mutated(pair, kinds) or pair
        assert {tuple(sorted(gate)) for layout in pair for gate in layout.pairs} <= coupling


def test_a_users_loop_trains_a_batch_of_layouts():
    p = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    loss = tq.CircuitLoss(tq.noise.bit_flip(p).on_one_of(2))
    encoder, decoder = (tq.Circuit(2, [[(0, 1)], [(1, 0)]], seed=seed) for seed in (0, 1))
    assert isinstance(encoder.rotations, geoopt.ManifoldParameter)
    optimizer = tq.optim.LBFGS([*encoder.parameters(), *decoder.parameters()])

    def closure():
        optimizer.zero_grad()
        (values := loss(encoder, decoder)).sum().backward()
        return values

    for _ in range(25):
        optimizer.step(closure)
    # At best one of the two flips remains, so the loss is 4·p/2.
    best = loss(encoder, decoder).min()
    assert (best.item(), torch.autograd.grad(best, p)[0].item()) == pytest.approx(
        (0.2, 2), rel=1e-4
    )
    assert loss.float()(encoder.float(), decoder.float()).dtype == torch.float32


LOSS = tq.CircuitLoss(tq.noise.bit_flip(0.1).on_each(3), tq.Hardware(3, coupling="line"))


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: tq.Circuit(3, [(0, 0)]), "different qubits"),
        (lambda: tq.Circuit(3, [(0, 1.5)]), "different qubits"),
        (lambda: tq.Circuit(3, (0, 1)), r"\(\.\.\., n, 2\)"),
        (lambda: tq.Circuit(3, logical=3), "from 0 to 2"),
        (lambda: tq.Circuit(2, rotations=np.ones((2, 2, 2))), "not orthonormal"),
        (lambda: tq.Circuit(2, [(0, 1)], rotations=[np.eye(2)] * 2), r"\(\.\.\., 4, 2, 2\)"),
        (lambda: tq.Circuit(11), "at most 10"),
        (lambda: tq.interop.to_qiskit(tq.Circuit(2, [[(0, 1)]] * 2)), "batch"),
        (lambda: LOSS(tq.Circuit(3, [(0, 2)]), tq.Circuit(3)), "not coupled"),
        (lambda: LOSS(tq.Circuit(3), tq.Circuit(4)), "decoder has 4 qubits"),
        (lambda: LOSS(tq.Circuit(3), tq.Circuit(3, logical=[0, 1])), "logical qubits"),
        (lambda: LOSS(tq.codes.repetition(3), tq.Circuit(3)), "must be a Circuit"),
        (lambda: LOSS(*(tq.Circuit(3, [[(0, 1)]] * n) for n in (2, 3))), "do not pair up"),
    ],
)
def test_misuse(misuse, message):
    with pytest.raises(tq.TorchQECError, match=message):
        misuse()


def test_a_batch_too_large_for_memory_is_refused(monkeypatch):
    circuits = tq.Circuit(3, [[(0, 1)]] * 500, seed=0)
    monkeypatch.setenv("TORCHQEC_MEMORY_GB", "0.01")
    with pytest.raises(tq.TooLargeError, match="500 circuits"):
        LOSS(circuits, circuits)
