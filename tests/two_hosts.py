"""One of two processes that share a multi-start over loopback. It writes what it got, as JSON."""

import json
import sys

import jax

ADDRESS = "127.0.0.1:29501"


def main(process):
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        ADDRESS,
        num_processes=2,
        process_id=process,
        coordinator_bind_address=ADDRESS,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
    import jaxopt_local as jo

    def search(mesh):
        problem = jo.problems.himmelblau
        result = jo.multistart(
            problem, 7, bounds=problem.bounds(), key=jax.random.key(0), method="ras", mesh=mesh
        )
        return {"x": result.runs.x.tolist(), "counts": [m.count for m in result.minima()]}

    mesh = jax.make_mesh((jax.device_count(),), ("starts",))
    report = {"processes": len({device.process_index for device in mesh.devices.flat})}
    report["shared"] = search(mesh)
    if process == 0:
        report["alone"] = search(None)
    with open(f"{sys.argv[2]}/{process}.json", "w") as file:
        json.dump(report, file)
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(int(sys.argv[1]))
