from itertools import pairwise

from tarry.engine.commands.outbox import FIRST_RETRY, LAST_RETRY, STRIKES, Outbox
from tarry.engine.limits import UNANSWERED_BYTES
from tarry.engine.records import Outgoing


def message(key):
    return Outgoing("s", (key,), f"out/{key}", b"{}")


def outbox_of(keys, payload=b"{}"):
    """A command for each letter, numbered from 0."""
    outbox = Outbox()
    outbox.add(enumerate(Outgoing("s", (key,), f"out/{key}", payload) for key in keys))
    return outbox


def take(outbox, now=0, window=100):
    return [number for number, _ in outbox.take(now, window)]


def test_commands_go_in_order_a_window_at_a_time():
    outbox = outbox_of("abc")
    assert (take(outbox, window=2), take(outbox, window=2)) == ([0, 1], [])
    outbox.delivered(1)
    assert take(outbox, window=2) == [2]
    assert not outbox.idle
    outbox.delivered(0)
    outbox.delivered(2)
    assert (outbox.idle, outbox.size, outbox.commands["s"]) == (True, 0, 0)


def test_large_commands_go_a_few_at_a_time_since_the_link_copies_them():
    outbox = outbox_of("abc", bytes(UNANSWERED_BYTES // 2))
    assert take(outbox) == [0, 1]
    outbox.delivered(0)
    assert take(outbox) == [2]
    outbox.link_lost()
    assert take(outbox) == [1]


def test_a_refused_command_holds_back_only_its_own_key():
    outbox = outbox_of("aabab")
    assert take(outbox, window=2) == [0, 1]
    outbox.refused(0, 0, message("a"))
    outbox.refused(1, 0, message("a"))
    assert (take(outbox), take(outbox, FIRST_RETRY - 1)) == ([2, 4], [])
    assert take(outbox, FIRST_RETRY) == [0]
    outbox.delivered(0)
    assert take(outbox, FIRST_RETRY) == [1, 3]


def test_the_wait_for_a_retry_doubles_up_to_a_limit():
    outbox, times = outbox_of("a"), [0]
    for _ in range(9):
        assert take(outbox, times[-1]) == [0]
        outbox.refused(0, times[-1], message("a"))
        times.append(outbox.next_retry())
    waits = [later - earlier for earlier, later in pairwise(times)]
    assert waits == [min(FIRST_RETRY * 2**n, LAST_RETRY) for n in range(9)]


def test_after_a_lost_link_the_unanswered_go_first_and_one_at_a_time():
    outbox = outbox_of("abcde")
    take(outbox, window=3)
    outbox.delivered(1)
    assert outbox.link_lost() is None
    for number in (0, 2):
        assert take(outbox) == [number]
        outbox.delivered(number)
    assert take(outbox) == [3, 4]


def test_the_command_that_the_broker_hangs_up_on_is_found():
    outbox = outbox_of("abc")
    take(outbox)
    outbox.link_lost()
    take(outbox)
    outbox.delivered(0)
    for strike in range(1, STRIKES + 1):
        assert take(outbox) == [1]
        culprit = outbox.link_lost()
        assert (culprit is None) == (strike < STRIKES)
    outbox.delivered(culprit[0])
    assert take(outbox) == [2]
    outbox.delivered(2)
    assert (outbox.idle, outbox.commands["s"], outbox.size) == (True, 0, 0)


def test_a_loss_that_is_the_brokers_own_counts_against_no_command():
    outbox = outbox_of("ab")
    for _ in range(2 * STRIKES):
        assert take(outbox) == [0, 1]
        assert outbox.link_lost(strikes=0) is None


def test_withdrawn_commands_leave_the_accounts_and_are_suspects_no_longer():
    outbox = outbox_of("aabb")
    take(outbox, window=2)
    outbox.link_lost()
    assert [number for number, _ in outbox.take_back(lambda it: it[1].key == ("a",))] == [0, 1]
    assert (take(outbox), outbox.size) == ([2, 3], outbox_of("bb").size)


def test_connections_that_carried_nothing_count_against_no_command():
    outbox = outbox_of("a")
    take(outbox)
    assert [outbox.link_lost() for _ in range(10)] == [None] * 10
    assert take(outbox) == [0]


def test_a_withdrawn_message_is_never_sent_again_wherever_it_was():
    outbox = outbox_of("aabcd")
    assert take(outbox, window=1) == [0]
    outbox.refused(0, 0, message("a"))
    assert take(outbox, window=1) == [2]
    outbox.withdraw({1, 2, 3})  # One is blocked behind a refusal, one is sent and one is ready.
    outbox.link_lost(strikes=0)
    assert take(outbox) == [0, 4]
    outbox.delivered(0)
    outbox.delivered(4)
    assert (outbox.size, outbox.commands["s"]) == (0, 0)
