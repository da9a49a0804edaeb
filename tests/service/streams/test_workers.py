import threading

from rpstream.service.streams import workers
from tests.service.harness import PATIENCE


def test_jobs_take_turns(monkeypatch):
    monkeypatch.setattr(workers, "LONGEST_TURN", PATIENCE)
    baton, order = workers.Baton(), []

    def job():
        with baton.turn(True):
            order.append("second")

    with baton.turn(True):
        (other := threading.Thread(target=job)).start()
        other.join(0.05)
        order.append("first")
    other.join()
    assert order == ["first", "second"]


def test_a_job_that_hangs_holds_up_no_other():
    baton, ran = workers.Baton(), threading.Event()

    def job():
        with baton.turn(True):
            ran.set()

    with baton.turn(True):
        threading.Thread(target=job, daemon=True).start()
        assert ran.wait(PATIENCE)


def test_an_urgent_job_of_an_idle_stream_goes_first():
    pool, started, free, order = workers.Workers(1), threading.Event(), threading.Event(), []
    pool.submit("busy", lambda: started.set() or free.wait(PATIENCE))
    assert started.wait(PATIENCE)
    for name in ("first", "second", "urgent"):
        pool.submit(name, lambda name=name: order.append(name), urgent=name == "urgent")
    free.set()
    pool.close()
    assert order == ["urgent", "first", "second"]
