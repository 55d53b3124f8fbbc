"""Lists, reads, appends and copies with imaplib, as JSON on standard input directs."""

import imaplib
import json
import sys
from collections.abc import Sequence


def ok(reply: tuple[str, Sequence]) -> Sequence:
    status, data = reply
    if status != "OK":
        sys.exit(f"{status} {data}")
    return data


def main() -> None:
    job = json.load(sys.stdin.buffer)
    names = [f'"{name}"' for name in job["Mailboxes"]]
    read = []
    with imaplib.IMAP4("127.0.0.1", int(job["Port"])) as imap:
        ok(imap.login(job["User"], job["Password"]))
        listed = [row.decode().split(' "/" ')[1].strip('"') for row in ok(imap.list())]
        for name, body in zip(names, job["Append"]):
            ok(imap.select(name))
            read.append(ok(imap.fetch("1", "(BODY.PEEK[])"))[0][1].decode())
            ok(imap.append(name, None, job["Date"], body.encode()))
        for name, following in zip(names, names[1:] + names[:1]):
            ok(imap.select(name))
            ok(imap.copy("1", following))
    json.dump({"Listed": listed, "Read": read}, sys.stdout)


main()
