FROM python:3.12-slim
COPY . /source
RUN pip install --no-cache-dir -c /source/constraints.txt /source \
    && rm -r /source \
    && useradd --system --uid 10001 inorder \
    && install -d -o inorder -m 700 /data
USER inorder
ENV INORDER_HOST=0.0.0.0 INORDER_DATA_DIR=/data
VOLUME /data
EXPOSE 8080
HEALTHCHECK CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8080/readyz')"]
ENTRYPOINT ["inorder"]
CMD ["serve"]
