"""The adaptive policy, which learns from a stream's traffic how long to wait.

It has two parts. At each request, the *advice* proposes a deadline. The advice is a heuristic, and
promises nothing. The *guard* then accepts that deadline only if the stream's cost would stay within
its bound, even if the advice turned out to be wrong. Otherwise the batch gets the deadline that the
envelope would give it. So the advice can change freely without affecting the proof. `policy` joins
the two parts, and `guard` keeps the accounts.

There are two kinds of advice, because there are two kinds of user.

Someone who has written the costs has said what waiting is worth, so `advice` aims at the lowest
total cost. It learns a wait for each pace of traffic (`waits`). It also runs `trials`, in which a
sample of the keys is batched in several simulated ways, and it follows the way that has recently
cost least. Simulated batches are delayed by a model of the stream's handler and limits (`holds`).

Someone who lets the stream learn its costs expects it to respond like a file watcher. The cost
model charges a batch only for its longest wait, so it sees no harm in waiting through steady
traffic for ever, but a person does. So `eager` starts each run at once until the traffic shows that
waiting helps, and then waits for at most four times the cost of a request.
"""
