"""Run the benchmarks and print the tables that the docs quote. Memory figures need Linux."""

import argparse
import sys
import tempfile
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "examples"))

import accuracy
import biases
import calibration
import censored
import compiling
import discrete
import events
import fastest_peer
import graphs
import grouping
import growth
import hazards
import ingestion
import memory
import missing
import peers
import real
import real_trials
import records
import results
import scans
import speed
import summaries
import variances

SECTIONS = {
    "accuracy": [accuracy.holdout],
    "icu": [accuracy.icu],
    "joint": [accuracy.joint_models],
    "joint-missing": [missing.contrasts],
    "simulated": [accuracy.simulated],
    "calibration": [calibration.false_alarms_and_coverage, calibration.powers],
    "planned": [calibration.planned_analyses],
    "trials": [real_trials.by_visit, real_trials.slopes],
    "variances": [variances.coverage, variances.contrasts, variances.needless],
    "biases": [biases.sizes, biases.false_notes],
    "clusters": [speed.clusters],
    "censored": [censored.censoring, censored.treatment],
    "censored-speed": [censored.speed, censored.memory],
    "censored-lengths": [growth.censored_lengths],
    "discrete": [discrete.protocol, discrete.real_trials],
    "discrete-simulated": [discrete.trials, discrete.populations],
    "discrete-speed": [discrete.speed, discrete.memory],
    "terms": [growth.terms],
    "events": [events.protocol, events.hazard_ratios, events.cost_of_shapes],
    "events-simulated": [events.known_truth],
    "hazards": [hazards.shapes, hazards.linear_truth],
    "hazards-peers": [hazards.against_r],
    "events-speed": [events.speed, events.memory],
    "summaries": [summaries.coverage, summaries.extremes, summaries.others],
    "summaries-speed": [summaries.speed],
    "groups": [grouping.accuracy],
    "groups-speed": [grouping.speed],
    "kernel": [speed.kernel],
    "fit": [speed.fit],
    "real": [real.shapes, real.intensive_care],
    "parallel": [speed.parallel],
    "peers": [peers.small, peers.large],
    "fastest-peers": [fastest_peer.races],
    "compile": [compiling.first_fit],
    "results": [results.real_results],
    "real-peers": [peers.real_shapes],
    "graph": [graphs.billion],
    "memory": [memory.streaming, memory.small_workers],
    "joint-speed": [memory.joint],
    "joint-memory": [memory.joint_memory],
    "huge": [memory.huge],
    "ingest": [ingestion.ingest, ingestion.long_table],
    "records": [records.omop, records.fhir],
    "scans": [scans.calibration, scans.refits, scans.power],
    "scans-speed": [scans.speed, scans.streaming],
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default all")
    parser.add_argument("--million", type=int, default=10**6, help="less, to try the scripts out")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    if arguments.million != 10**6:
        print(f"Trial run: 1M below stands for {arguments.million:,}.")
    print("| benchmark | target | measured |\n| --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.sections or SECTIONS:
            for benchmark in SECTIONS[name]:
                for row in benchmark(Path(folder), arguments.million):
                    print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
