import os

from django.contrib.auth.models import User
from django.http import HttpResponse
from django.urls import path
from django.views.decorators.csrf import csrf_exempt
from inorder_client import DjangoStore, Receiver


def handle(event, db):
    if event.type == "user.created":
        User.objects.get_or_create(username=event.data["email"])


receiver = Receiver("example", os.environ["WEBHOOK_SECRET"], DjangoStore(), handle)


@csrf_exempt
def receive(request):
    status, text = receiver.receive(request.body, request.headers)
    return HttpResponse(text, status=status)


urlpatterns = [path("", receive)]
