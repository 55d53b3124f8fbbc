FROM debian:12-slim
RUN apt-get update \
 && apt-get install -y --no-install-recommends dovecot-imapd \
 && rm -rf /var/lib/apt/lists/* \
 && install -d -o nobody -g nogroup /srv/mail
COPY dovecot.conf masters users /etc/dovecot/
CMD ["dovecot", "-F"]
