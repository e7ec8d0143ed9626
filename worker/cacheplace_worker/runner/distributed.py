"""A job that is spread over workers. None waits for another: the last to deliver deals the next round."""

import logging
import math
import time

from cacheplace.model.duals import DualValues
from cacheplace.model.problem import Problem
from cacheplace.optimize.distributed.array_store import Shelf, name_of
from cacheplace.optimize.distributed.distributed_solve import Campaign, best_of
from cacheplace.optimize.distributed.merging import merge
from cacheplace.optimize.distributed.messages import Message, Order, Reply
from cacheplace.optimize.distributed.splitting import load_campaign, split
from cacheplace.optimize.distributed.tasks import carry_out
from cacheplace.optimize.result import report
from cacheplace.optimize.state.context import start_run
from cacheplace.schema import Result
from cacheplace_worker.runner.attempt import Attempt
from cacheplace_worker.runner.blob_store import RedisShelf
from cacheplace_worker.runner.checkpoints import result_parts
from cacheplace_worker.runner.reporter import Reporter
from cacheplace_worker.store.connection import patiently
from cacheplace_worker.store.records import WHOLE, Record

# About what it takes a worker to get from one piece to the next.
CHANGEOVER_SECONDS = 0.1
TICK_SECONDS = 0.5


class Timekeeper(Reporter):
    """The job's clock runs while any of its pieces does, so time behind other jobs does not count."""

    def __init__(self, attempt: Attempt) -> None:
        super().__init__(attempt)
        # Workers' clocks may differ, so all go by Redis's.
        seconds, microseconds = patiently(attempt.store.redis.time, attempt.job_id)
        self._since = seconds + microseconds / 1e6 - CHANGEOVER_SECONDS
        self._started = time.monotonic() - CHANGEOVER_SECONDS
        self.order: Order | None = None

    def tick(self, record: Record) -> Record:
        ticked = record.ticked(self._since, self._since + time.monotonic() - self._started)
        return ticked.progressed(best_of(ticked.seconds, record.job.progress, self._progress))

    def _update(self, record: Record) -> Record:
        """One tick serves all the job's workers."""
        ticked = self.tick(record)
        return ticked if ticked.seconds - record.seconds >= TICK_SECONDS else record

    def _is_wanted(self, record: Record) -> bool:
        needless = self.order is not None and self.order.is_needless(record.job.progress)
        return super()._is_wanted(record) and not needless


class Spread:
    """Each method returns the record as this attempt leaves it."""

    def __init__(self, attempt: Attempt, clock: Timekeeper) -> None:
        self._attempt, self._clock = attempt, clock
        self._stored = RedisShelf(attempt)
        self._shelf = Shelf(self._stored)

    def begin(self, record: Record, problem: Problem, spread: int) -> Record:
        cancelled = self._clock.unwanted.is_set
        with start_run(problem.model, record.options, cancelled, self._attempt.threads) as run:
            campaign = split(run, spread, self._shelf)
        self._attempt.log(logging.INFO, f"is spread over {spread} pieces")
        return self._go_on(campaign)

    def resume(self, record: Record) -> Record:
        token = self._attempt.token
        if (piece := record.attempts[token]) != WHOLE:
            self._work_on(record, piece)
            record = self._attempt.persist(lambda record: self._clock.tick(record).delivered(token))
            if token not in record.attempts:
                return record
        campaign = load_campaign(self._stored[name_of("campaign", record.round, 0)])
        campaign.advance([self._reply_to(order) for order in campaign.orders()], self._tick().seconds)
        return self._go_on(campaign)

    def _work_on(self, record: Record, piece: int) -> None:
        attempt, clock = self._attempt, self._clock
        clock.order = order = Order.model_validate_json(self._stored[name_of("order", record.round, piece)])
        workers = len(record.attempts) + patiently(attempt.store.count_free_workers, attempt.job_id)
        seconds = order.seconds(clock.tick(record).seconds, len(record.waiting) + 1, workers)
        reply = carry_out(
            order,
            self._shelf,
            0 if order.is_needless(record.job.progress) else seconds,
            on_progress=clock.note,
            cancelled=clock.unwanted.is_set,
            threads=attempt.threads,
        )
        self._stored[name_of("reply", order.round, piece)] = reply.model_dump_json().encode()

    def _reply_to(self, order: Order) -> Reply:
        """There is none if a cancel came first."""
        name = name_of("reply", order.round, order.shard)
        return Reply.model_validate_json(self._stored[name]) if name in self._stored else Reply(halted=True)

    def _go_on(self, campaign: Campaign) -> Record:
        attempt = self._attempt
        self._clock.note(campaign.progress(0))
        record = self._tick()
        if campaign.reason is None and not record.cancel_requested:
            self._keep_a_draft(campaign, record)
            record = self._deal(campaign)
        if attempt.token not in record.attempts:
            return record
        result, duals = self._conclude(campaign, cancelled=record.cancel_requested)
        return attempt.persist(lambda record: record.solved(result), **result_parts(result, duals))

    def _deal(self, campaign: Campaign) -> Record:
        orders = campaign.orders()
        messages: dict[str, Message] = {name_of("order", order.round, order.shard): order for order in orders}
        messages[name_of("campaign", campaign.round, 0)] = campaign
        stale = self._stored.fields_beyond({*campaign.needed(), *messages})
        for name, message in messages.items():
            self._stored[name] = message.model_dump_json().encode()
        record = self._attempt.persist(
            lambda record: self._clock.tick(record).dealt(campaign.round, len(orders))
        )
        if record.round == campaign.round:
            self._stored.remove(stale)
        return record

    def _keep_a_draft(self, campaign: Campaign, record: Record) -> None:
        """A job that is cancelled while it waits behind others has no worker to put its result together."""
        attempt, drafted = self._attempt, record.draft.phi if record.draft else math.inf
        improved = campaign.phi < drafted * (1 - 1e-9)
        if improved and patiently(attempt.store.others_are_waiting, attempt.job_id):
            draft, duals = self._conclude(campaign, cancelled=True)
            attempt.persist(lambda record: record.drafted(draft), **result_parts(draft, duals))

    def _conclude(self, campaign: Campaign, *, cancelled: bool) -> tuple[Result, DualValues]:
        problem, clock = self._attempt.read_problem(), self._clock
        left, unwanted = math.inf, None
        if campaign.reason == "stalled":
            left, unwanted = campaign.deadline - self._tick().seconds, clock.unwanted.is_set
        with start_run(problem.model, campaign.options, unwanted, self._attempt.threads, left) as run:
            if cancelled:
                run.stop.now("cancelled")
            merge(run, campaign, self._shelf, clock.note)
            result, duals = report(problem, run)
        return result.model_copy(update={"seconds": self._tick().seconds}), duals

    def _tick(self) -> Record:
        return self._attempt.persist(self._clock.tick)
